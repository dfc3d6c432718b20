"""The prepared data set, its splits and its windows."""
