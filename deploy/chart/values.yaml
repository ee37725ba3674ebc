# No image is published. `make images` builds this one; push it to where your nodes can pull it.
image:
  repository: localhost/sojourn
  tag: dev
  pullPolicy: IfNotPresent
imagePullSecrets: []

replicas: 2

# The one namespace to watch, and to have rights in. Empty for all.
watchNamespace: ""
# Run only the pools with these labels, such as tier=gold.
poolSelector: ""
# Ranges in which hand-written Servers and host-network pods may have their handoff ports.
allowCidrs: []
# What a pool's spec.scaling or spec.fleet may scale, as resource.group. Whoever can edit a ServerPool can scale
# these in its namespace.
scalableResources: [deployments.apps, replicasets.apps, statefulsets.apps]
leaseDuration: 15s
# Watches, and lookups that wait for a move, on each replica.
maxWatches: 10000
# text or json
logFormat: json

tls:
  # A Secret of type kubernetes.io/tls. With one, everything on the Service is HTTPS.
  secretName: ""

# Roles that give Kubernetes' own view, edit and admin roles the matching rights on Sojourn's kinds.
aggregateRoles: true

resources:
  requests: {cpu: 100m, memory: 64Mi}
  limits: {memory: 1Gi}
priorityClassName: ""
nodeSelector: {}
tolerations: []
podAnnotations: {}

# Gateways, each in its pool's namespace and with rights only on that namespace's Sessions and Servers.
gateways: []
#  - pool: rooms
#    namespace: default
#    routes: ["/rooms/{key}"]
#    authorize: http://accounts/may-join    # or anyone: true
#    # The rest may be left out.
#    name: rooms-gateway
#    replicas: 2
#    idleTimeout: 10m
#    passKeyless: true                      # requests with no key go to any ready server
#    allowOrigins: [https://app.example.com]
#    trustedProxies: [private]              # or ranges, or [none]
#    keepAliveTimeout: 75s                  # more than your load balancer's idle timeout
#    shutdownDelaySeconds: 5                # how long it goes on listening after SIGTERM
#    drainSeconds: 15                       # over how long it then closes its sockets
#    site: frankfurt
#    positionHeaders: cloudflare
#    serviceType: ClusterIP
#    caConfigMap: my-ca                     # has ca.crt, for an HTTPS endpoint or operator
#    extraArgs: [--max-sockets=50000]
#    resources: {}                          # docs/gateway.md says how much memory its limits allow
#    nodeSelector: {}
#    tolerations: []

networkPolicy:
  enabled: false
  # Who may reach lookups and metrics, as NetworkPolicy peers. The replicas always reach each other,
  # and the gateways above that report positions reach them.
  from: []

# These two need the Prometheus Operator's CRDs.
serviceMonitor:
  enabled: false
  labels: {}
  # Needed with tls.secretName, so that Prometheus accepts the certificate.
  tlsConfig: {}
prometheusRule:
  enabled: false
  labels: {}

# A ConfigMap with the dashboard, labelled for Grafana's sidecar.
dashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}
