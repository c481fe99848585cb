"""Choose, for one thread only, the kernels of torch that can be differentiated at will."""
