# Streams that each take a path to their server, so that no link carries more than its share.
# A Session's status.route says which; nothing here sets the path up.
apiVersion: sojourn.dev/v1alpha1
kind: ServerPool
metadata: {name: backbone}
spec:
  placement: {algorithm: Reroute}
  links:
    - {sites: [studio, north], capacity: 10}
    - {sites: [north, hub], capacity: 10}
    - {sites: [studio, south], capacity: 10}
    - {sites: [south, hub], capacity: 10}
---
apiVersion: sojourn.dev/v1alpha1
kind: Server
metadata: {name: hub}
spec: {pool: backbone, address: "hub.backbone.example:443", site: hub}
---
apiVersion: sojourn.dev/v1alpha1
kind: Session
metadata: {name: camera-1}
spec: {pool: backbone, site: studio, load: 4}
---
apiVersion: sojourn.dev/v1alpha1
kind: Session
metadata: {name: camera-2}
spec: {pool: backbone, site: studio, load: 4}
