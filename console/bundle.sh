#!/bin/sh
# Bundles src/ into main.js and main.css. The arguments are the node_modules to use, and the folder to write to.
NODE_PATH=$1 exec "$1/.bin/esbuild" src/main.tsx --bundle --minify --format=esm --target=es2022 --log-level=warning \
    --jsx=automatic --jsx-import-source=preact --loader:.png=empty --legal-comments=eof --outdir="$2"
