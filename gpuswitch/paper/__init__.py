"""The five figures of Krivonosov et al., arXiv:1711.08260, which the command `gpuswitch figure` redraws.

`catalogue` says what each figure shows, `workshop` computes it, `panels` draws it, and `figures` writes the files.
"""
