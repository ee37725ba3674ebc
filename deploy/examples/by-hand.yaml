# Servers that are not pods, and each way of saying where a session's users are. With no handoff,
# Sojourn only says where each session belongs, and never calls these addresses.
apiVersion: sojourn.dev/v1alpha1
kind: ServerPool
metadata: {name: relays}
spec:
  placement: {algorithm: DTrackF, alpha: 0.5}
  sites:
    - {name: virginia, location: {lat: 38.95, lon: -77.45}}
    - {name: oregon, location: {lat: 45.84, lon: -119.7}}
---
apiVersion: sojourn.dev/v1alpha1
kind: Server
metadata: {name: relay-east, labels: {recording: "yes"}}
spec: {pool: relays, address: "east.relay.example:443", site: virginia, capacity: 50}
---
apiVersion: sojourn.dev/v1alpha1
kind: Server
metadata: {name: relay-west}
spec: {pool: relays, address: "west.relay.example:443", site: oregon, capacity: 50}
---
apiVersion: sojourn.dev/v1alpha1
kind: Session
metadata: {name: call-measured}
spec:
  pool: relays
  latencies: {virginia: 71, oregon: 18.5}
---
apiVersion: sojourn.dev/v1alpha1
kind: Session
metadata: {name: call-recorded}
spec:
  pool: relays
  site: oregon
  serverSelector: {matchLabels: {recording: "yes"}}
---
apiVersion: sojourn.dev/v1alpha1
kind: Session
metadata: {name: call-group}
spec:
  pool: relays
  load: 3
  members:
    - {name: denver, location: {lat: 39.74, lon: -104.99}}
    - {name: chicago, location: {lat: 41.88, lon: -87.63}}
    - {name: branch, latencies: {virginia: 22, oregon: 60}}
