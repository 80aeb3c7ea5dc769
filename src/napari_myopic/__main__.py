import sys

from napari_myopic.cli.main import main

sys.exit(main())
