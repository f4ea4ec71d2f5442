"""The compiled loops of the CPU. Importing a module from here imports numba.

A loop calls its *stages*, such as a step or a lateral method, through their addresses. So numba
compiles each loop once, and only the small stages of an equation are made anew for each model.
"""
