from devices import device, stand_in  # noqa: F401
