---
# Generated from src/api by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: sessions.sojourn.dev
spec:
  group: sojourn.dev
  names:
    categories:
    - sojourn
    kind: Session
    plural: sessions
    singular: session
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.pool
      name: Pool
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.server
      name: Server
      type: string
    - jsonPath: .status.moves
      name: Moves
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.address
      name: Address
      priority: 1
      type: string
    - jsonPath: .status.epoch
      name: Epoch
      priority: 1
      type: integer
    - jsonPath: .spec.key
      name: Key
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: "A long-lived thing that lives on one server at a time: a game room, a call, a document, a device."
        properties:
          spec:
            description: A long-lived thing that lives on one server at a time.
            properties:
              cadence:
                description: "For the CPR algorithms: it needs its load in only one of this many slots. 1 if left out."
                format: int32
                maximum: 16384.0
                minimum: 1.0
                nullable: true
                type: integer
              expireAfter:
                description: Ends it this long after its creation.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: give a duration from 1s to 8760h, such as 30s, 15m or 72h
                  rule: >-
                    self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self) >=
                    duration('1s') && duration(self) <= duration('8760h')
              idleTimeout:
                description: >-
                  Ends it once its server has reported no use of it for this long. A server with
                  a store saves it first.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: give a duration from 1s to 8760h, such as 30s, 15m or 72h
                  rule: >-
                    self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self) >=
                    duration('1s') && duration(self) <= duration('8760h')
              key:
                description: "The application's own id for it: any text of up to 1,024 bytes. If left out, its name is its key."
                maxLength: 1024
                minLength: 1
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: give at most 1,024 bytes
                  rule: size(bytes(self)) <= 1024
              latencies:
                additionalProperties:
                  maximum: 1000000000.0
                  minimum: 0.0
                  type: number
                description: >-
                  Its users' latency in milliseconds, by the name of a site or a server. A server
                  with no entry counts as 1000.
                maxProperties: 1024
                type: object
              load:
                default: 1.0
                description: >-
                  How much of a server's capacity it takes. Where the pool measures loads, the
                  least that it takes.
                format: double
                maximum: 1000000.0
                minimum: 0.0
                type: number
              loadOn:
                additionalProperties:
                  maximum: 1000000.0
                  minimum: 0.0
                  type: number
                description: >-
                  Its load on particular servers, by the name of a site or a server, where that
                  differs.
                maxProperties: 1024
                type: object
              location:
                description: Where its users are.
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
              members:
                description: >-
                  Its users one by one. The group's cost on a server is that of its worst-off
                  member.
                items:
                  description: One user of a group.
                  properties:
                    latencies:
                      additionalProperties:
                        maximum: 1000000000.0
                        minimum: 0.0
                        type: number
                      description: The member's latency in milliseconds, by the name of a site or a server.
                      maxProperties: 1024
                      type: object
                    location:
                      description: Where the member is.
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
                    name:
                      description: A name for people to tell the members apart by.
                      maxLength: 253
                      nullable: true
                      type: string
                    site:
                      description: The site where the member is.
                      maxLength: 253
                      minLength: 1
                      nullable: true
                      type: string
                  type: object
                  x-kubernetes-validations:
                  - message: give a member exactly one of location, site and latencies
                    rule: "(has(self.location) ? 1 : 0) + (has(self.site) ? 1 : 0) + (has(self.latencies) ? 1 : 0) == 1"
                maxItems: 256
                nullable: true
                type: array
              motion:
                description: Where it is going from its location, for TargetAware and DirectionAware.
                nullable: true
                properties:
                  heading:
                    description: Its direction, in degrees clockwise from north.
                    format: double
                    maximum: 360.0
                    minimum: 0.0
                    nullable: true
                    type: number
                  speed:
                    description: Metres per second on the Earth, or units per second on a plane.
                    format: double
                    maximum: 1000000000.0
                    minimum: 0.0
                    type: number
                  target:
                    description: The point that it is going straight to.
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
                required:
                - speed
                type: object
                x-kubernetes-validations:
                - message: give either a target or a heading
                  rule: has(self.target) != has(self.heading)
              movable:
                default: Always
                description: "What may move it: Always, OnDrain or Never. The death of its server always does."
                enum:
                - Always
                - OnDrain
                - Never
                type: string
              moveCost:
                description: What moving this session is worth, if that is not the pool's placement.moveCost.
                format: double
                maximum: 1000000000000.0
                minimum: 0.001
                nullable: true
                type: number
                x-kubernetes-validations:
                - message: should be greater than or equal to 0.001
                  rule: self >= 0.001
              parameters:
                additionalProperties:
                  maxLength: 1024
                  type: string
                description: >-
                  Settings for the application, which a server is told when it is given the
                  session.
                maxProperties: 32
                type: object
                x-kubernetes-validations:
                - message: a parameter's name has at most 63 characters
                  rule: self.all(name, size(name) <= 63)
              pool:
                description: The ServerPool that it lives in. It cannot be changed.
                maxLength: 253
                minLength: 1
                type: string
              serverSelector:
                description: >-
                  The Servers that it may use, by their labels. A Server made from a pod has that
                  pod's labels.
                nullable: true
                properties:
                  matchExpressions:
                    description: Further conditions, one label each.
                    items:
                      description: A condition on one label.
                      properties:
                        key:
                          description: The label.
                          type: string
                        operator:
                          description: How it is tested.
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                          type: string
                        values:
                          description: The values for In and NotIn.
                          items:
                            type: string
                          maxItems: 1024
                          type: array
                      required:
                      - key
                      - operator
                      type: object
                      x-kubernetes-validations:
                      - message: give values with In and NotIn, and none with Exists and DoesNotExist
                        rule: >-
                          (self.operator == 'In' || self.operator == 'NotIn') == (has(self.values) &&
                          size(self.values) > 0)
                    maxItems: 64
                    type: array
                  matchLabels:
                    additionalProperties:
                      type: string
                    description: Labels that must be there, with these values.
                    maxProperties: 64
                    type: object
                type: object
              site:
                description: The site where its users are.
                maxLength: 253
                minLength: 1
                nullable: true
                type: string
            required:
            - pool
            type: object
            x-kubernetes-validations:
            - message: give at most one of location, site, latencies and members
              rule: "(has(self.location) ? 1 : 0) + (has(self.site) ? 1 : 0) + (has(self.latencies) ? 1 : 0) + (has(self.members) ? 1 : 0) <= 1"
            - fieldPath: .motion
              message: give a location for it to start from
              rule: "!has(self.motion) || has(self.location)"
            - fieldPath: .pool
              message: "cannot be changed: delete this Session and make one in the other pool"
              rule: self.pool == oldSelf.pool
            - fieldPath: .key
              message: "cannot be changed: delete this Session and make one with the other key"
              rule: has(self.key) == has(oldSelf.key) && (!has(self.key) || self.key == oldSelf.key)
          status:
            description: "Where the session lives. This is the record of ownership: only the operator may write it."
            nullable: true
            properties:
              address:
                description: Where its clients connect, as host:port.
                nullable: true
                type: string
              conditions:
                description: >-
                  Ready; and while they apply, StateLost, Restored, Unsaved, HandoffFailed,
                  Quarantined, AwaitingPods, SpecUnusable and UnusedField.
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
              epoch:
                default: 0
                description: Grows with every change of owner and every aborted move.
                format: int64
                minimum: 0.0
                type: integer
              fence:
                description: >-
                  The fencing token for outside storage. It grows with the epoch, and goes on
                  growing when a Session of this name is made again.
                format: int64
                minimum: 0.0
                type: integer
              holder:
                description: The very process that has its state.
                nullable: true
                properties:
                  instance:
                    description: In a pool with a handoff, the id that the process gave itself when it started.
                    nullable: true
                    type: string
                  name:
                    description: The Server's name.
                    type: string
                  restarts:
                    description: In a pool without one, how often the pod's container had restarted.
                    format: int32
                    minimum: 0.0
                    type: integer
                  uid:
                    description: The UID of its pod, or of the Server if that was written by hand.
                    type: string
                required:
                - name
                - uid
                type: object
              lastMove:
                description: Its latest move.
                nullable: true
                properties:
                  from:
                    description: The Server that it left.
                    type: string
                  reason:
                    description: "Why: Cheaper, Balance, Pack, Drain, Failover, OverCapacity, Unselected, Claimed, Requested or Unserved."
                    type: string
                  time:
                    description: When.
                    format: date-time
                    type: string
                  to:
                    description: The Server that it went to.
                    type: string
                required:
                - from
                - reason
                - time
                - to
                type: object
              lossEpoch:
                description: >-
                  The latest stateEpoch whose state is known to lack something. StateLost tells
                  of that loss only once.
                format: int64
                minimum: 0.0
                type: integer
              migration:
                description: The handoff in flight.
                nullable: true
                properties:
                  operator:
                    description: Tells apart the operators that may each have begun this same move.
                    format: int64
                    minimum: 0.0
                    nullable: true
                    type: integer
                  reason:
                    description: Why.
                    type: string
                  startTime:
                    description: When it began.
                    format: date-time
                    type: string
                  to:
                    description: The Server that it is going to.
                    type: string
                required:
                - reason
                - startTime
                - to
                type: object
              moves:
                default: 0
                description: How often it has moved. The first placement is not a move.
                format: int64
                minimum: 0.0
                type: integer
              phase:
                description: How far a session is with having a server.
                enum:
                - Pending
                - Assigned
                - Migrating
                nullable: true
                type: string
              route:
                description: "Under Reroute with links: the sites on its path, from its own to its server's."
                items:
                  type: string
                type: array
              schedule:
                description: "Under the CPR algorithms: its slots."
                nullable: true
                properties:
                  lane:
                    default: 0
                    description: Tells apart like sessions that have the same slot of one server.
                    format: int32
                    minimum: 0.0
                    type: integer
                  offset:
                    description: Its slots are those whose number leaves this remainder.
                    format: int32
                    minimum: 0.0
                    type: integer
                  period:
                    description: It has one slot in this many.
                    format: int32
                    minimum: 0.0
                    type: integer
                required:
                - offset
                - period
                type: object
              server:
                description: The Server that it lives on.
                nullable: true
                type: string
              stateEpoch:
                description: "The epoch at which its present state began: that of its first placement, or of its last loss."
                format: int64
                minimum: 0.0
                type: integer
            type: object
            x-kubernetes-map-type: atomic
        required:
        - spec
        title: Session
        type: object
    selectableFields:
    - jsonPath: .spec.pool
    - jsonPath: .status.server
    - jsonPath: .spec.key
    served: true
    storage: true
    subresources:
      status: {}
