# Two relays that fly after a team on the ground. Each Server's status.position says where to be.
apiVersion: sojourn.dev/v1alpha1
kind: ServerPool
metadata: {name: drones}
spec:
  placement: {distancePerCost: 10}
  fleet: {algorithm: MobileServers, speed: 20}
---
apiVersion: sojourn.dev/v1alpha1
kind: Server
metadata: {name: drone-1}
spec: {pool: drones, address: "one.drones.example:443", location: {"x": 0, "y": 0}}
---
apiVersion: sojourn.dev/v1alpha1
kind: Server
metadata: {name: drone-2}
spec: {pool: drones, address: "two.drones.example:443", location: {"x": 1000, "y": 0}}
---
apiVersion: sojourn.dev/v1alpha1
kind: Session
metadata: {name: search-team}
spec: {pool: drones, location: {"x": 60, "y": 80}}
