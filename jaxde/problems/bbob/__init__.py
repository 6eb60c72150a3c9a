"""The 24 functions of COCO's bbob suite.

N. Hansen, S. Finck, R. Ros and A. Auger, "Real-parameter black-box optimization benchmarking 2009:
noiseless functions definitions", INRIA report 6829. Where that report and the values of COCO
differ, these follow the values.
"""
