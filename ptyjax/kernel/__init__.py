"""The CPU kernel: C++ that takes a frame from the object's patch to the gradient without leaving the cache."""
