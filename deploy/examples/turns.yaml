# One document, edited in turn from two sites of the pool in europe.yaml.
apiVersion: sojourn.dev/v1alpha1
kind: Session
metadata: {name: contract}
spec: {pool: europe, site: lon}
---
apiVersion: sojourn.dev/v1alpha1
kind: SessionClaim
metadata: {name: contract-madrid}
spec: {session: contract, site: mad, holdFor: 30s}
---
apiVersion: sojourn.dev/v1alpha1
kind: SessionClaim
metadata: {name: contract-milan}
spec: {session: contract, site: mil, holdFor: 30s}
