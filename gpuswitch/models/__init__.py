"""Models as users write them: `Model`, `Scheme` and `Network`, their expressions, the presets, and model files.

Each kind of model checks its input, and compiles itself into the forms in `gpuswitch.chains`.
"""
