# Sends HTTP and WebSocket requests for /rooms/KEY to that key's session, which it makes on first use.
# Run it under an account that may get and create sessions. Anyone who can connect can make a
# session, a move closes its sockets, and a request that meets a move gets 421 and has to be sent again.
static_resources:
  listeners:
    - address: {socket_address: {address: 0.0.0.0, port_value: 8000}}
      filter_chains:
        - filters:
            - name: http
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: rooms
                upgrade_configs: [{upgrade_type: websocket}]
                route_config:
                  virtual_hosts:
                    - name: rooms
                      domains: ["*"]
                      routes: [{match: {prefix: /rooms/}, route: {cluster: pods, timeout: 0s}}]
                http_filters:
                  - name: look-up
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua
                      default_source_code:
                        # Lua, since ext_authz cannot read a token that Kubernetes replaces.
                        inline_string: |
                          function envoy_on_request(request)
                            local file = assert(io.open("/var/run/secrets/kubernetes.io/serviceaccount/token"))
                            local token = file:read("*l")
                            file:close()
                            local answer = request:httpCall("sojourn", {
                              [":method"] = "GET",
                              [":authority"] = "sojourn",
                              [":path"] = "/v1/namespaces/default/pools/rooms/forward-auth",
                              ["authorization"] = "Bearer " .. token,
                              ["sojourn-route"] = "/rooms/{key}",
                              ["x-forwarded-uri"] = request:headers():get(":path"),
                            }, "", 60000)
                            if answer[":status"] ~= "200" then
                              local status = answer[":status"] == "404" and "404" or "503"
                              request:respond({[":status"] = status}, "the room cannot be reached\n")
                            end
                            request:headers():replace("sojourn-session", answer["sojourn-session"])
                            -- Metadata, not a header: a client must never choose where Envoy connects.
                            request:streamInfo():dynamicMetadata():set("sojourn", "address", answer["sojourn-address"])
                          end
                  - name: router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: sojourn
      type: STRICT_DNS
      load_assignment:
        cluster_name: sojourn
        endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: sojourn.sojourn-system, port_value: 80}}}}]}]
    # Not a list of endpoints: a pod that is draining is in no such list, and still has sessions.
    - name: pods
      type: ORIGINAL_DST
      lb_policy: CLUSTER_PROVIDED
      original_dst_lb_config:
        metadata_key: {key: sojourn, path: [{key: address}]}
