"""IPv4 realms joined by a shaft (draft-thubert-v6ops-yada-yatt-01). Experimental, and imported by no other role.

A packet between realms has three forms. A node reads one into a Message and writes another:

    bump.py       plain IPv4, the peer hidden behind an address of a local pool
    envelope.py   YADA: realms in an outer IPv4 header, hosts in the inner one
    yatt.py       IPv6, with realm and host inside each address
"""
