"""Turns a cell's ``derivative`` into the stages of a compiled loop.

1. ``trace`` calls it on symbolic tensors, and records what it does. ``functions`` and ``axes`` say
   what each of torch's functions means.
2. ``lower`` builds a ``graph`` of one whole step from the recording, and ``adjoint`` adds its
   gradient. ``ops`` lists the operations of that graph.
3. ``schedule`` cuts the graph into passes over the units, between its lateral sums and reductions.
4. ``emit_llvm`` writes those passes for the CPU, and ``emit_triton`` for a GPU. ``emit_torch``
   computes a graph with no passes, for second derivatives.

Steps 2 to 4 depend only on the structure of the recording, so they happen once for each structure.
Every number is an argument of the compiled code. Only step 4 knows of a compiler.
"""
