"""The experiments of Fabbiani, Nahata, De Nicolao and Ferrari-Trecate (2021), run again: `ybus study`."""
