"""What the pixels show before any model is fitted. Start reading at `surveyor`.

surveyor     chooses a bounded set of tiles, and keeps what is learnt from them in a `Survey`
defects      missing, saturated and hot pixels, and a first guess at their values
sample       the tiles, cleaned of defects and ready to transform
periodogram  their power at each frequency
noise        the camera's noise law, its background and its tail
planes       how each plane of a stack relates to the next
processing   signs that the image is not raw
prediction   the network's odds for the kind of microscope, and its widths, from `statistics`
"""
