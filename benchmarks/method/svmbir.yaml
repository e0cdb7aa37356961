_target_: svmbir_method.svmbir
name: svmbir
form: edges
gain: 2.0  # its logarithm to base 2 is svmbir's sharpness
