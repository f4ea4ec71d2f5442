"""What every compiled loop stands on: the compiler, vectors, structs, memory and threads."""
