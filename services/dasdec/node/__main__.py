import sys

from dasdec.node.process import main

main(sys.argv[1:])
