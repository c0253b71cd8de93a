"""One folder a service. They do not import each other, but meet in Topology, KernelState and the filter's stages."""
