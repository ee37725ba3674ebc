openapi: 3.1.0
info:
  title: Sojourn handoff protocol
  version: "1"
  description: What a server answers on its handoff port. handoff.md has the rules. Ignore fields that you do not know.
security: [{token: []}]
paths:
  /sojourn/v1/sessions:
    get:
      operationId: inventory
      summary: List what this server holds. Released sessions are left out.
      responses:
        "200":
          description: Up to 32 MiB.
          content: {application/json: {schema: {$ref: "#/components/schemas/Inventory"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /sojourn/v1/sessions/{uid}/{verb}:
    post:
      operationId: call
      summary: Take one session to its next stage, or give its state.
      parameters:
        - {name: uid, in: path, required: true, schema: {$ref: "#/components/schemas/Id"}}
        - name: verb
          in: path
          required: true
          schema: {enum: [prepare, freeze, load, snapshot, activate, release, end]}
          description: |
            - prepare: at a new epoch, drop any copy and become Prepared.
            - freeze: take no more changes. WrongStage if there is no copy, and then refuse lower epochs.
            - load: as prepare; then, if Prepared, call snapshot on the peer with this body, the peer's instance and no peer, and become Loaded.
            - snapshot: answer with the state. WrongStage unless Frozen at this very epoch.
            - activate: serve the copy, or make the session anew if there is none. WrongStage if Prepared or Frozen at this very epoch.
            - release: drop the copy, and send clients to the peer's address if there is one. Any other call at this epoch is then WrongStage.
            - end: only for a server that reports idleSeconds. Finish the session if it is Active at this epoch and has been idle for idleSeconds. Otherwise WrongStage.
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Call"}}}
      responses:
        "200":
          description: Done. Only the body of a snapshot is read, and only by another server.
          content: {application/octet-stream: {}}
        default: {$ref: "#/components/responses/Refusal"}
  /sojourn/v1/changes/{cursor}:
    get:
      operationId: changes
      summary: Optional. Withhold the answer, for up to 20 s, until a session finishes or draining begins.
      parameters:
        - {name: cursor, in: path, required: true, description: From the inventory or the last answer., schema: {type: integer}}
      responses:
        "200":
          description: What has happened since the cursor.
          content:
            application/json:
              schema:
                type: object
                required: [instance, cursor]
                properties:
                  instance: {$ref: "#/components/schemas/Id"}
                  cursor: {type: integer}
                  draining: {type: boolean, default: false}
                  finished: {type: array, items: {type: object, required: [uid, name], properties: {uid: {type: string}, name: {type: string}}}}
        default: {$ref: "#/components/responses/Refusal"}
components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: The key `token` of the Secret POOL-handoff.}
  responses:
    Refusal:
      description: 400 BadRequest, 401 Unauthorized, 409 StaleEpoch, WrongStage or Dropped, 410 WrongInstance, 503 Draining, and 500 for the others. Unloadable, Taken and StoreUnavailable say that the session's save is at fault and not the server. Dropped refuses to activate a state that the server has lost.
      content:
        application/json:
          schema:
            type: object
            required: [reason]
            properties:
              reason: {enum: [BadRequest, Unauthorized, StaleEpoch, WrongStage, WrongInstance, Failed, Draining, Unloadable, Taken, StoreUnavailable, Dropped]}
              message: {type: string}
  schemas:
    Id: {type: string, pattern: "^[A-Za-z0-9-]{1,64}$"}
    Epoch: {type: integer, format: int64, minimum: 0}
    Call:
      type: object
      required: [name, epoch, stateEpoch, instance]
      properties:
        name: {type: string, description: The Session's name.}
        epoch: {$ref: "#/components/schemas/Epoch"}
        stateEpoch: {$ref: "#/components/schemas/Epoch", description: A copy last heard of before this epoch counts as no copy.}
        instance: {$ref: "#/components/schemas/Id", description: The process that the call is for.}
        fence: {type: integer, format: int64, description: The fencing token. It grows across Sessions of one name.}
        key: {type: string, description: "spec.key, if there is one."}
        parameters: {type: object, additionalProperties: {type: string}, description: "spec.parameters, if there are any."}
        idleSeconds: {type: integer, description: Only for end.}
        lossRecorded: {type: boolean, description: Whether the operator has recorded a loss for the state that began at stateEpoch.}
        pool: {type: object, required: [namespace, name, uid], properties: {namespace: {type: string}, name: {type: string}, uid: {type: string}}}
        peer:
          type: [object, "null"]
          description: The other end of the move. A load always has one.
          required: [address, handoffAddress, instance]
          properties:
            address: {type: string, description: "host:port for clients."}
            handoffAddress: {type: string, description: "host:port of its handoff port."}
            instance: {$ref: "#/components/schemas/Id"}
    Inventory:
      type: object
      required: [instance, sessions]
      properties:
        instance: {$ref: "#/components/schemas/Id", description: Chosen at random at each start.}
        draining: {type: boolean, default: false, description: It wants to be emptied.}
        cursor: {type: integer, description: Present if the server answers requests for changes.}
        saves: {type: boolean, default: false, description: It looks for a save when it is given a session with no state.}
        savesBeforeReply: {type: boolean, default: false, description: It tells no client of a change before its store has it.}
        sessions:
          type: array
          items:
            type: object
            required: [uid, name, epoch, stage]
            properties:
              uid: {$ref: "#/components/schemas/Id"}
              name: {type: string}
              epoch: {$ref: "#/components/schemas/Epoch"}
              stage: {enum: [Prepared, Loaded, Active, Frozen]}
              finished: {type: boolean, default: false, description: The session is over and its Session should be deleted.}
              idleSeconds: {type: integer, description: How long it has been idle. Left out while it is in use.}
              connections: {type: integer}
              load: {type: number}
              unsaved: {type: string, description: Why its saves are failing.}
              blank: {type: boolean, default: false, description: "It began from nothing, and has only ever answered with errors."}
              restored:
                type: object
                description: What the store had when its present state began.
                required: [complete]
                properties:
                  savedAt: {type: string, format: date-time, description: Left out if there was no save.}
                  complete: {type: boolean, description: "It had an earlier owner, and that is not known to have had a later state."}
                  lost: {type: boolean, default: false, description: "The store shows that an earlier owner had more, and no call has had lossRecorded yet."}
