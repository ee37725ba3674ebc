---
# Generated from src/api by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: servers.sojourn.dev
spec:
  group: sojourn.dev
  names:
    categories:
    - sojourn
    kind: Server
    plural: servers
    singular: server
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.pool
      name: Pool
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .spec.site
      name: Site
      type: string
    - jsonPath: .status.sessions
      name: Sessions
      type: integer
    - jsonPath: .status.load
      name: Load
      type: number
    - jsonPath: .status.capacity
      name: Capacity
      type: number
    - jsonPath: .status.address
      name: Address
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          One place where sessions can live. Sojourn makes one for each pod of a pool;
          others can be written by hand.
        properties:
          spec:
            description: "One place where sessions can live: a pod, or an address written by hand."
            properties:
              address:
                description: Where clients connect, as host:port, for a Server written by hand.
                maxLength: 260
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: give host:port, such as rooms-1.example.com:8080 or [fd00::1]:8080
                  rule: self.matches('^([A-Za-z0-9._-]+|\\[[0-9A-Fa-f:.]+\\]):[1-9][0-9]{0,4}$')
              capacity:
                description: The most Session load on it, if that is not the pool's capacity.
                format: double
                maximum: 1000000000000.0
                minimum: 0.0
                nullable: true
                type: number
              cordon:
                description: Keeps new sessions away.
                type: boolean
              drain:
                description: Keeps new sessions away, and moves off those that it has.
                type: boolean
              handoffPort:
                description: Its handoff port, if that is not the pool's.
                format: int32
                maximum: 65535.0
                minimum: 1.0
                nullable: true
                type: integer
              location:
                description: Where it is, if that is not simply where its site is.
                nullable: true
                properties:
                  lat:
                    description: Degrees north of the equator.
                    format: double
                    maximum: 90.0
                    minimum: -90.0
                    nullable: true
                    type: number
                  lon:
                    description: Degrees east of Greenwich.
                    format: double
                    maximum: 180.0
                    minimum: -180.0
                    nullable: true
                    type: number
                  x:
                    description: Plane units to the east.
                    format: double
                    maximum: 1000000000.0
                    minimum: -1000000000.0
                    nullable: true
                    type: number
                  "y":
                    description: Plane units to the north.
                    format: double
                    maximum: 1000000000.0
                    minimum: -1000000000.0
                    nullable: true
                    type: number
                type: object
                x-kubernetes-validations:
                - message: give either lat and lon, or x and y
                  rule: >-
                    has(self.lat) == has(self.lon) && has(self.x) == has(self.y) && has(self.lat)
                    != has(self.x)
              podName:
                description: >-
                  The pod that it stands for. Sojourn then keeps site, location and capacity in
                  step with that pod.
                maxLength: 253
                minLength: 1
                nullable: true
                type: string
              pool:
                description: The ServerPool that it belongs to. It cannot be changed.
                maxLength: 253
                minLength: 1
                type: string
                x-kubernetes-validations:
                - message: "cannot be changed: drain and delete this Server, and make one in the other pool"
                  rule: self == oldSelf
              site:
                description: Its site.
                maxLength: 253
                minLength: 1
                nullable: true
                type: string
            required:
            - pool
            type: object
            x-kubernetes-validations:
            - fieldPath: .address
              message: >-
                give an address as host:port; only a Server that Sojourn made from a pod has
                podName instead
              rule: has(self.podName) != has(self.address)
            - fieldPath: .handoffPort
              message: >-
                goes with an address; for pods, name the port in the pool's
                migration.handoff.port
              rule: "!has(self.handoffPort) || has(self.address)"
          status:
            description: >-
              What the operator last saw of the server. Counts lag a little while sessions
              come and go.
            nullable: true
            properties:
              address:
                description: Where clients connect.
                nullable: true
                type: string
              capacity:
                description: The capacity in force, its own or the pool's.
                format: double
                nullable: true
                type: number
              conditions:
                description: Ready; and while they apply, Drained, OverCapacity and OnProbation.
                items:
                  description: One fact about an object's state.
                  properties:
                    lastTransitionTime:
                      description: When the status last changed.
                      format: date-time
                      type: string
                    message:
                      default: ""
                      description: Why, for people.
                      type: string
                    observedGeneration:
                      description: The generation of the spec that this was worked out from.
                      format: int64
                      nullable: true
                      type: integer
                    reason:
                      description: Why, in one word that programs can rely on.
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: Which fact, such as Ready.
                      type: string
                  required:
                  - lastTransitionTime
                  - reason
                  - status
                  - type
                  type: object
                type: array
              load:
                default: 0.0
                description: Their load.
                format: double
                type: number
              phase:
                description: Whether a server takes sessions.
                enum:
                - Ready
                - Cordoned
                - Draining
                - NotReady
                nullable: true
                type: string
              position:
                description: "Under MobileServers: where it should be now."
                nullable: true
                properties:
                  lat:
                    description: Degrees north of the equator.
                    format: double
                    maximum: 90.0
                    minimum: -90.0
                    nullable: true
                    type: number
                  lon:
                    description: Degrees east of Greenwich.
                    format: double
                    maximum: 180.0
                    minimum: -180.0
                    nullable: true
                    type: number
                  x:
                    description: Plane units to the east.
                    format: double
                    maximum: 1000000000.0
                    minimum: -1000000000.0
                    nullable: true
                    type: number
                  "y":
                    description: Plane units to the north.
                    format: double
                    maximum: 1000000000.0
                    minimum: -1000000000.0
                    nullable: true
                    type: number
                type: object
                x-kubernetes-validations:
                - message: give either lat and lon, or x and y
                  rule: >-
                    has(self.lat) == has(self.lon) && has(self.x) == has(self.y) && has(self.lat)
                    != has(self.x)
              sessions:
                default: 0
                description: The sessions on it.
                format: int32
                minimum: 0.0
                type: integer
            type: object
        required:
        - spec
        title: Server
        type: object
    selectableFields:
    - jsonPath: .spec.pool
    served: true
    storage: true
    subresources:
      status: {}
