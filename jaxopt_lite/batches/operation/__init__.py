"""A batch as one operation of JAX, for calls under the user's own transformations.

`work` says what is done for each row, `primitive` holds the rules of `vmap` and `grad`, and
`lowering` picks native code or XLA's lanes when the device is known.
"""
