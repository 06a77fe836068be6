"""Speed and accuracy measurements. The peers come with the ``bench`` extra."""
