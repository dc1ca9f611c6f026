"""A method only proposes an end. Where that is in doubt, the function's own values decide.

Most ends pass because f is `quadratic` around them, or by their `slopes`. The others have their
`noise` measured, are followed along `lines`, and get `pushes` or a step `aside`. The `stage` puts
these together.
"""
