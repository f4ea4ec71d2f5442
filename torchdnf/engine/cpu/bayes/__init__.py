"""The Bayes filter in the compiled loops.

``stages`` has its step and the gradient of that, for which ``travel`` applies a velocity.
``smoother`` runs it both ways without gradients, and ``viterbi`` is a step of the best path.
"""
