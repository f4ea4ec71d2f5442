"""A rollout under ``torch.compile``: one operator in the graph, with the usual fast path inside.

``choice`` runs while the graph is traced, and decides whether the operator can stand for a field.
``operator`` runs with the graph. Both are imported only then, since they bring dynamo with them.
"""
