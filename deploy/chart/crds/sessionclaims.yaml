---
# Generated from src/api by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: sessionclaims.sojourn.dev
spec:
  group: sojourn.dev
  names:
    categories:
    - sojourn
    kind: SessionClaim
    plural: sessionclaims
    singular: sessionclaim
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.session
      name: Session
      type: string
    - jsonPath: .spec.site
      name: Site
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.predecessor
      name: After
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          A turn with a session, at one site. Delete it to give the turn up, or to stop
          waiting.
        properties:
          spec:
            description: A turn with a session, at one site.
            properties:
              holdFor:
                description: How long the turn lasts. Without it, until the claim is deleted.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: give a duration from 10ms to 24h, such as 500ms, 30s or 1m30s
                  rule: >-
                    self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self) >=
                    duration('10ms') && duration(self) <= duration('24h')
              session:
                description: The Session that is wanted.
                maxLength: 253
                minLength: 1
                type: string
              site:
                description: The site to which it is to be brought.
                maxLength: 253
                minLength: 1
                type: string
            required:
            - session
            - site
            type: object
            x-kubernetes-validations:
            - message: "session and site cannot be changed: delete this claim and make another"
              rule: self.session == oldSelf.session && self.site == oldSelf.site
          status:
            description: Where a claim is in its session's queue.
            nullable: true
            properties:
              conditions:
                description: Ready, which is true while it is granted.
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
              grantTime:
                description: When it was granted.
                format: date-time
                nullable: true
                type: string
              phase:
                description: How far a claim has come.
                enum:
                - Pending
                - Waiting
                - Granted
                - Expired
                nullable: true
                type: string
              predecessor:
                description: The claim that it queued behind, if any.
                nullable: true
                type: string
              turn:
                description: Its place in the queue, lowest first. It never changes.
                format: int64
                minimum: 0.0
                nullable: true
                type: integer
            type: object
        required:
        - spec
        title: SessionClaim
        type: object
    selectableFields:
    - jsonPath: .spec.session
    served: true
    storage: true
    subresources:
      status: {}
