"""The distribution of errors around the kriging mean, learnt by holding data out."""
