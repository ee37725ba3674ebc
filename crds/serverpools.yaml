---
# Generated from src/api by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: serverpools.sojourn.dev
spec:
  group: sojourn.dev
  names:
    categories:
    - sojourn
    kind: ServerPool
    plural: serverpools
    singular: serverpool
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .spec.placement.algorithm
      name: Algorithm
      type: string
    - jsonPath: .status.readyServers
      name: Servers
      type: integer
    - jsonPath: .status.sessions
      name: Sessions
      type: integer
    - jsonPath: .status.pendingSessions
      name: Pending
      type: integer
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          A set of servers, and the rules by which sessions are placed on them and moved
          between them.
        properties:
          spec:
            description: >-
              A set of servers, and the rules by which sessions are placed on them and moved
              between them.
            properties:
              capacity:
                description: The most Session load on one server. With none, there is no limit.
                format: double
                maximum: 1000000000000.0
                minimum: 0.0
                nullable: true
                type: number
              claimOrder:
                description: The order of SessionClaims that are made at the same time.
                enum:
                - Arrow
                - NearestNext
                nullable: true
                type: string
              fleet:
                description: Keeps the number of servers fixed, and moves them to where they are needed.
                nullable: true
                properties:
                  algorithm:
                    default: FacilityLocation
                    description: The rule that moves the servers.
                    enum:
                    - FacilityLocation
                    - MobileServers
                    type: string
                  alpha:
                    description: "For FacilityLocation: servers move once the service cost is alpha times the least possible, plus beta. 1.5 if left out."
                    format: double
                    maximum: 1000000.0
                    minimum: 1.0
                    nullable: true
                    type: number
                  augmentation:
                    description: "For MobileServers: the top speed is 1 plus this times the speed that the algorithm plans with. 0.5 if left out."
                    format: double
                    maximum: 1.0
                    minimum: 0.0
                    nullable: true
                    type: number
                  beta:
                    description: "For FacilityLocation: see alpha. 1 if left out."
                    format: double
                    maximum: 1000000000000.0
                    minimum: 0.0
                    nullable: true
                    type: number
                  movementCost:
                    description: "For MobileServers: what moving a distance costs, where being that far from a request for a slot costs 1. From 2 on, servers hold back. 1 if left out."
                    format: double
                    maximum: 1000000.0
                    minimum: 1.0
                    nullable: true
                    type: number
                  servers:
                    description: >-
                      How many pods there are, over all the sites that name a workload. Left out in a
                      pool of Servers written by hand.
                    format: int32
                    maximum: 1024.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  serviceCost:
                    description: What FacilityLocation keeps low.
                    enum:
                    - Uncovered
                    - OverCapacity
                    - Distance
                    nullable: true
                    type: string
                  speed:
                    description: "For MobileServers: a server's top speed, in metres per second on the Earth or units per second on a plane."
                    format: double
                    maximum: 1000000000.0
                    minimum: 1.0e-6
                    nullable: true
                    type: number
                    x-kubernetes-validations:
                    - message: should be greater than or equal to 0.000001
                      rule: self >= 0.000001
                  timeout:
                    default: 300s
                    description: >-
                      How long a new pod may take to be ready, or an old one to be emptied, before
                      the move is given up.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: give a duration from 10ms to 24h, such as 500ms, 30s or 1m30s
                      rule: >-
                        self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self) >=
                        duration('10ms') && duration(self) <= duration('24h')
                type: object
                x-kubernetes-validations:
                - fieldPath: .speed
                  message: give a speed with MobileServers, and none with FacilityLocation
                  rule: (self.algorithm == 'MobileServers') == has(self.speed)
                - message: >-
                    alpha, beta and serviceCost go with FacilityLocation; augmentation and
                    movementCost with MobileServers
                  rule: "self.algorithm == 'MobileServers' ? !has(self.alpha) && !has(self.beta) && !has(self.serviceCost) : !has(self.augmentation) && !has(self.movementCost)"
                - fieldPath: .servers
                  message: MobileServers moves up to 32 servers
                  rule: self.algorithm != 'MobileServers' || !has(self.servers) || self.servers <= 32
              links:
                description: "For Reroute: the network between the sites. Each session with a site then gets a route to its server."
                items:
                  description: A link between two sites, which carries load in both directions.
                  properties:
                    capacity:
                      description: >-
                        The Session load that it is made for. Routes spread load in proportion to it;
                        it is no hard limit.
                      format: double
                      maximum: 1000000000000.0
                      minimum: 1.0e-6
                      type: number
                      x-kubernetes-validations:
                      - message: should be greater than or equal to 0.000001
                        rule: self >= 0.000001
                    sites:
                      description: Its two ends.
                      items:
                        maxLength: 253
                        minLength: 1
                        type: string
                      maxItems: 2
                      minItems: 2
                      type: array
                      x-kubernetes-list-type: set
                  required:
                  - capacity
                  - sites
                  type: object
                maxItems: 4096
                type: array
                x-kubernetes-validations:
                - message: "two sites can have only one link: add up parallel ones"
                  rule: "[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31, 32, 33, 34, 35, 36, 37, 38, 39, 40, 41, 42, 43, 44, 45, 46, 47, 48, 49, 50, 51, 52, 53, 54, 55, 56, 57, 58, 59, 60, 61, 62, 63].all(i, i >= size(self) || [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31, 32, 33, 34, 35, 36, 37, 38, 39, 40, 41, 42, 43, 44, 45, 46, 47, 48, 49, 50, 51, 52, 53, 54, 55, 56, 57, 58, 59, 60, 61, 62, 63].all(j, j >= i || !(self[i].sites[0] in self[j].sites && self[i].sites[1] in self[j].sites)))"
              loadFrom:
                description: Where a session's load comes from.
                enum:
                - Spec
                - Connections
                - Reported
                nullable: true
                type: string
              migration:
                default:
                  failoverAfter: 30s
                  maxConcurrent: 32
                  maxPerServer: 8
                  overflow: 0.0
                  paused: false
                  timeout: 30s
                description: How moves are carried out.
                properties:
                  failoverAfter:
                    default: 30s
                    description: How long a server may be unready before its sessions are taken from it.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: give a duration from 10ms to 24h, such as 500ms, 30s or 1m30s
                      rule: >-
                        self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self) >=
                        duration('10ms') && duration(self) <= duration('24h')
                  handoff:
                    description: >-
                      Carries a session's state along when it moves. Without it, Sojourn only
                      reassigns.
                    nullable: true
                    properties:
                      port:
                        description: The port on which the servers answer the handoff protocol, by number or name.
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: give a port number from 1 to 65535, or the name of a container's port
                          rule: "type(self) == int ? self >= 1 && self <= 65535 : size(self) >= 1 && size(self) <= 15"
                    required:
                    - port
                    type: object
                  maxConcurrent:
                    default: 32
                    description: The most moves in flight in the pool.
                    format: int32
                    maximum: 1024.0
                    minimum: 1.0
                    type: integer
                  maxPerServer:
                    default: 8
                    description: The most moves in flight to or from one server.
                    format: int32
                    maximum: 1024.0
                    minimum: 1.0
                    type: integer
                  overflow:
                    default: 0.0
                    description: >-
                      Room beyond each server's capacity, as a share of it, that only drains may use.
                      The excess moves off again when there is room.
                    format: double
                    maximum: 100.0
                    minimum: 0.0
                    type: number
                  paused:
                    default: false
                    description: Stops optional moves. Placements, drains and failover go on.
                    type: boolean
                  timeout:
                    default: 30s
                    description: >-
                      How long a handoff may take before it is aborted and the session resumes where
                      it was.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: give a duration from 10ms to 24h, such as 500ms, 30s or 1m30s
                      rule: >-
                        self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self) >=
                        duration('10ms') && duration(self) <= duration('24h')
                type: object
              placement:
                default:
                  algorithm: Adaptive
                  distancePerCost: 100.0
                  moveCost: 600.0
                  slot: 1s
                description: How servers are chosen, and when a move is worth it.
                properties:
                  algorithm:
                    default: Adaptive
                    description: The rule that picks servers and times moves.
                    enum:
                    - Adaptive
                    - DTrackF
                    - DTrackB
                    - DTrackRR
                    - CTrackF
                    - CTrackRR
                    - Greedy
                    - TargetAware
                    - DirectionAware
                    - Reroute
                    - UnitBalance
                    - CPRConstant
                    - CPRLog
                    - CPRLinear
                    - Pack
                    type: string
                  alpha:
                    description: "For the DTrack, CTrack and motion-aware algorithms: move after losing this many times the move cost. 1 if left out."
                    format: double
                    maximum: 1000000.0
                    minimum: 0.0
                    nullable: true
                    type: number
                  beta:
                    description: "For DTrackB: move only to a server that would have saved this many times the move cost. 1 if left out, and never more than alpha."
                    format: double
                    maximum: 1000000.0
                    minimum: 0.0
                    nullable: true
                    type: number
                  distancePerCost:
                    default: 100.0
                    description: The kilometres, or plane units, that count as one millisecond of latency.
                    format: double
                    maximum: 1000000000000.0
                    minimum: 1.0e-6
                    type: number
                    x-kubernetes-validations:
                    - message: should be greater than or equal to 0.000001
                      rule: self >= 0.000001
                  moveCost:
                    default: 600.0
                    description: "What one move is worth, in milliseconds of latency times seconds: 600 is 10 ms for a minute."
                    format: double
                    maximum: 1000000000000.0
                    minimum: 0.001
                    type: number
                    x-kubernetes-validations:
                    - message: should be greater than or equal to 0.001
                      rule: self >= 0.001
                  slot:
                    default: 1s
                    description: How often optional moves are decided.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: give a duration from 10ms to 24h, such as 500ms, 30s or 1m30s
                      rule: >-
                        self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self) >=
                        duration('10ms') && duration(self) <= duration('24h')
                type: object
              port:
                description: The port on which the pods take clients, by number or name.
                nullable: true
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: give a port number from 1 to 65535, or the name of a container's port
                  rule: "type(self) == int ? self >= 1 && self <= 65535 : size(self) >= 1 && size(self) <= 15"
              scaling:
                description: Works out how many pods the sessions need, and keeps a workload at that size.
                nullable: true
                properties:
                  maxReplicas:
                    default: 100
                    description: The most pods.
                    format: int32
                    maximum: 100000.0
                    minimum: 0.0
                    type: integer
                  minReplicas:
                    default: 1
                    description: The fewest pods.
                    format: int32
                    maximum: 100000.0
                    minimum: 0.0
                    type: integer
                  shrinkAfter:
                    default: 300s
                    description: How long there have to be too many pods before any is emptied and removed.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: give a duration from 10ms to 24h, such as 500ms, 30s or 1m30s
                      rule: >-
                        self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self) >=
                        duration('10ms') && duration(self) <= duration('24h')
                  spare:
                    default: 1
                    description: Pods to keep beyond those that the sessions need.
                    format: int32
                    maximum: 100000.0
                    minimum: 0.0
                    type: integer
                  workload:
                    description: >-
                      The workload that has all of the pool's pods. Without one, the wanted count is
                      only the metric sojourn_wanted_servers.
                    nullable: true
                    properties:
                      apiVersion:
                        default: apps/v1
                        description: Its API group and version.
                        maxLength: 253
                        pattern: ^[a-z0-9]([a-z0-9.-]*[a-z0-9])?/[a-z0-9]+$
                        type: string
                      kind:
                        description: Its kind, such as Deployment or StatefulSet.
                        maxLength: 63
                        pattern: ^[A-Za-z][A-Za-z0-9]*$
                        type: string
                      name:
                        description: Its name.
                        maxLength: 253
                        minLength: 1
                        type: string
                    required:
                    - kind
                    - name
                    type: object
                type: object
                x-kubernetes-validations:
                - fieldPath: .maxReplicas
                  message: has to be at least minReplicas
                  rule: self.minReplicas <= self.maxReplicas
              selector:
                description: >-
                  Each pod in the namespace that matches becomes a Server. With no selector, the
                  pool has only the Servers written by hand.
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
              sites:
                description: >-
                  The places where servers run. A pod's site is its sojourn.dev/site label, or
                  else its node's zone.
                items:
                  description: A place where servers run.
                  properties:
                    location:
                      description: Where it is.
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
                      description: The name that pods, Servers and Sessions use for it.
                      maxLength: 253
                      minLength: 1
                      type: string
                    workload:
                      description: "For a fleet: the workload whose pods are at this site."
                      nullable: true
                      properties:
                        apiVersion:
                          default: apps/v1
                          description: Its API group and version.
                          maxLength: 253
                          pattern: ^[a-z0-9]([a-z0-9.-]*[a-z0-9])?/[a-z0-9]+$
                          type: string
                        kind:
                          description: Its kind, such as Deployment or StatefulSet.
                          maxLength: 63
                          pattern: ^[A-Za-z][A-Za-z0-9]*$
                          type: string
                        name:
                          description: Its name.
                          maxLength: 253
                          minLength: 1
                          type: string
                      required:
                      - kind
                      - name
                      type: object
                  required:
                  - name
                  type: object
                maxItems: 1024
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
            type: object
            x-kubernetes-validations:
            - fieldPath: .port
              message: a pool with a selector needs the port on which its pods take clients
              rule: "!has(self.selector) || has(self.port)"
            - fieldPath: .sites
              message: use {lat, lon} or {x, y} for every site, not both
              rule: "!has(self.sites) || !self.sites.exists(s, has(s.location) && has(s.location.lat)) || !self.sites.exists(s, has(s.location) && has(s.location.x))"
            - fieldPath: .scaling
              message: needs a selector and a capacity above zero, to know how many pods are enough
              rule: "!has(self.scaling) || has(self.selector) && has(self.capacity) && self.capacity > 0.0"
            - fieldPath: .fleet
              message: a pool has fleet or scaling, not both
              rule: "!has(self.fleet) || !has(self.scaling)"
            - fieldPath: .fleet
              message: >-
                a fleet of pods needs a selector, servers, and sites that name a workload;
                Servers written by hand can only be MobileServers, with no count
              rule: "!has(self.fleet) || (has(self.selector) ? has(self.fleet.servers) && has(self.sites) && self.sites.exists(s, has(s.workload)) : !has(self.fleet.servers) && self.fleet.algorithm == 'MobileServers')"
            - fieldPath: .sites
              message: this fleet needs a location for every site
              rule: "!has(self.fleet) || !has(self.sites) || self.sites.all(s, has(s.location)) || !(has(self.selector) && has(self.fleet.speed) || has(self.fleet.serviceCost) && self.fleet.serviceCost == 'Distance')"
            - fieldPath: .capacity
              message: the service cost OverCapacity needs a capacity
              rule: "!has(self.fleet) || !has(self.fleet.serviceCost) || self.fleet.serviceCost != 'OverCapacity' || has(self.capacity)"
          status:
            description: >-
              What the operator last saw of the pool. Counts lag a little while sessions come
              and go.
            nullable: true
            properties:
              conditions:
                description: >-
                  Ready; and while they apply, Scalable, FailoverHeld, RolloutHeld,
                  NoRoomToDrain, PodLeftOut and UnusedField.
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
              pendingSessions:
                default: 0
                description: The sessions that have no server.
                format: int32
                minimum: 0.0
                type: integer
              readyServers:
                default: 0
                description: The servers that take sessions.
                format: int32
                minimum: 0.0
                type: integer
              servers:
                default: 0
                description: All of its servers.
                format: int32
                minimum: 0.0
                type: integer
              sessions:
                default: 0
                description: All of its sessions.
                format: int32
                minimum: 0.0
                type: integer
            type: object
        required:
        - spec
        title: ServerPool
        type: object
    served: true
    storage: true
    subresources:
      status: {}
