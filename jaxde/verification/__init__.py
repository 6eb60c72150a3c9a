"""`jaxde verify`: does this machine give the bits that are stored in the package?"""
