apiVersion: v2
name: shop
description: An application's own chart, with Larder as its sidecar.
version: 0.1.0
dependencies:
  - name: larder
    version: 0.1.0
    repository: file://../../larder
