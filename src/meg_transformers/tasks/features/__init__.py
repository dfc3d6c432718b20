"""Give the hidden states of any network, for models of your own. Nothing is trained."""
