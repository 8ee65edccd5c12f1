from lmedge.main import main

main()
