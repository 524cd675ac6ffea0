"""Where jobs are computed: threads, GPUs and executors."""
