"""Colour scales that need no Matplotlib, which takes longer to load than a live step takes to run."""

import colorsys

import numpy as np

_VALUES_FOR_A_SCALE = 200_000

_GOLDEN_TURN = 0.381966  # Hues this far apart never repeat.
_SENSOR_COLOURS = (
    *("#e6198c", "#1f5fe0", "#ff7f0e", "#111111", "#9440ed", "#00a5c4", "#8c564b"),
    *("#178a17", "#b5a800", "#858585", "#a80f0f", "#f79ac0"),
)

# 128 even samples of Matplotlib's viridis.
VIRIDIS = """
    #440154 #450457 #46075a #460a5d #470d60 #471063 #471365 #481668 #48186a #481b6d #481d6f #482071 #482374
    #482576 #482878 #472a7a #472d7b #472f7d #46327e #463480 #453781 #443983 #443b84 #433e85 #424086 #414287
    #404588 #3f4788 #3e4989 #3e4c8a #3d4e8a #3c508b #3b528b #3a548c #39568c #38598c #375b8d #365d8d #355f8d
    #34618d #33638d #32658e #31678e #30698e #2f6b8e #2e6d8e #2e6f8e #2d718e #2c728e #2b748e #2a768e #2a788e
    #297a8e #287c8e #277e8e #27808e #26828e #25838e #25858e #24878e #23898e #228b8d #228d8d #218f8d #20928c
    #20938c #1f958b #1f978b #1f998a #1e9b8a #1e9d89 #1f9f88 #1fa188 #1fa287 #20a486 #21a685 #22a884 #24aa83
    #25ac82 #27ad81 #29af7f #2cb17e #2eb37c #31b57b #34b679 #37b878 #3aba76 #3dbc74 #40bd72 #44bf70 #48c16e
    #4cc26c #50c46a #54c568 #58c765 #5cc863 #60ca60 #65cb5e #69cd5b #6ece58 #73d056 #77d153 #7cd250 #81d34d
    #86d549 #8bd646 #90d743 #95d840 #9bd93c #a0da39 #a5db36 #aadc32 #b0dd2f #b5de2b #bade28 #c0df25 #c5e021
    #cae11f #d0e11c #d5e21a #dae319 #dfe318 #e5e419 #eae51a #efe51c #f4e61e #f8e621 #fde725
"""
# The same of ColorBrewer's YlOrBr, without the palest fifth, which would vanish into the background.
YELLOW_TO_BROWN = """
    #feeba2 #feeaa1 #fee99e #fee89b #fee79a #fee697 #fee596 #fee493 #fee390 #fee28e #fee08a #fedf88 #fedd84
    #fedb80 #feda7e #fed87a #fed676 #fed573 #fed36f #fed26d #fed069 #fece65 #fecd63 #fecb5f #feca5d #fec859
    #fec754 #fec652 #fec34f #fec24d #febf4b #febd49 #febb47 #feb945 #feb643 #feb541 #feb23f #feb13e #feae3b
    #feab39 #feaa38 #fea736 #fea634 #fea332 #fea030 #fe9f2e #fe9c2c #fe9b2b #fe9829 #fd9627 #fc9427 #fb9225
    #fa8f24 #f98e23 #f88b22 #f88a21 #f68820 #f5851f #f5841e #f4811d #f3801c #f27d1b #f17b1a #f07919 #ef7718
    #ee7416 #ed7316 #ec7014 #eb6f14 #e96d13 #e76b11 #e66a11 #e46710 #e3660f #e1640e #df620d #de610c #dc5e0b
    #db5d0b #d95b09 #d75908 #d65808 #d45507 #d25306 #d15205 #cf5004 #ce4f03 #cc4c02 #c94b02 #c84a02 #c44802
    #c34802 #c04602 #bc4503 #bb4403 #b84203 #b44103 #b34003 #b03f03 #ae3e03 #ab3c03 #a83b03 #a63a03 #a33904
    #a13804 #9e3604 #9b3504 #993404 #963304 #943304 #913204 #8e3104 #8c3004 #892f05 #862e05 #842e05 #812d05
    #802d05 #7c2c05 #792b05 #782a05 #742905 #732905 #702806 #6c2706 #6b2606 #682506 #662506
"""
# These two pass through grey, since white would vanish too.
BLUE_TO_RED = """
    #053061 #0f4071 #1a5182 #246292 #2e72a2 #3982b3 #4393c3 #5da0c8 #77adcd #92bad2 #acc6d6 #c6d3db #e0e0e0
    #decac7 #ddb6af #dba096 #d98a7e #d87565 #d6604d #c35045 #b1403e #9e3036 #8c202e #791027 #67001f
"""
GREY_TO_PURPLE = """
    #dcdcdc #d4d4da #cdccd7 #c5c3d4 #bdbbd2 #b5b3d0 #aeaacd #a6a2cb #9e9ac8 #9891c3 #9188bf #8b7fba #8475b5
    #7d6cb1 #7763ac #705aa8 #6a51a3 #624798 #5b3d8d #533382 #4b2877 #441e6c #3c1461 #350a56 #2d004b
"""


def sensor_palette(sensors: int) -> list[str]:
    """A colour of its own for each sensor, on the page and in the figures."""
    further = (
        colorsys.hls_to_rgb((0.45 + i * _GOLDEN_TURN) % 1, (0.3, 0.62, 0.42)[i % 3], 0.75)
        for i in range(sensors - len(_SENSOR_COLOURS))
    )
    return [*_SENSOR_COLOURS[:sensors], *("#" + bytes(round(255 * c) for c in rgb).hex() for rgb in further)]


def colour_limits(values: np.ndarray) -> tuple[float, float]:
    """A colour range that a few outliers cannot stretch."""
    sample = np.ravel(values)[:: 1 + np.size(values) // _VALUES_FOR_A_SCALE]
    finite = sample[np.isfinite(sample)]
    low, high = np.percentile(finite, [0.5, 99.5]) if len(finite) else (0, 0)
    return float(low), float(high if high > low else low + (abs(low) or 1))
