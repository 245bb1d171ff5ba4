"""The error rates of gpuswitch's verdicts, measured over many seeds. Each part is a module with a `main()`."""
