"""What every layer needs: errors, checks of arguments, wording, progress, compilation and tolerant reading of text."""
