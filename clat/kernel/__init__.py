"""What we want of the kernel, the reconciler that applies it, and the kernel's interfaces."""

from clat.kernel.slim import skip_front_page

skip_front_page("pyroute2")
