"""IPv4 realms joined by a shaft (draft-thubert-v6ops-yada-yatt-01). Experimental, and imported by no other role.

Section and figure numbers in this package are those of the draft. A packet between realms has three formats.
A node (nodes.py) reads one of them into a Message (message.py), and writes that in another:

    bump.py       Plain IPv4, in which an address of a local NAT pool stands for the peer.
    envelope.py   YADA, with the realm addresses in an outer IPv4 header and the host addresses in an inner one.
    yatt.py       IPv6, with the realm address and the host address inside each IPv6 address.
"""
