apiVersion: v2
name: sojourn
description: Places long-lived sessions on pods, and moves them, with their state, when the move is worth its cost
type: application
version: 0.3.0
appVersion: 0.3.0
# Selectable fields in CRDs are stable from here on.
kubeVersion: ">=1.32.0-0"
