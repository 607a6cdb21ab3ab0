"""All that knows of DDP, FSDP, CUDA graphs, accelerate, or torch's private parts."""
