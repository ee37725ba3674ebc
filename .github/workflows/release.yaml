# Builds the images, the chart and the binaries of a tag. It has not run yet.
name: release
on:
  push: {tags: ["v*"]}
permissions: {contents: read}
env:
  # The repository variable REGISTRY is where the images and the chart go, as HOST/OWNER.
  REGISTRY: ${{ vars.REGISTRY }}
  GH_TOKEN: ${{ github.token }}

jobs:
  build:
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    permissions: {contents: read, packages: write}
    steps:
      - uses: actions/checkout@v4
      - run: rustup default 1.95
      - name: The tag is the version
        run: grep -qx "version = \"${GITHUB_REF_NAME#v}\"" Cargo.toml
      - run: docker login "${REGISTRY%%/*}" --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
      - run: |
          tag=${GITHUB_REF_NAME#v}-${{ matrix.arch }}
          make images REGISTRY="$REGISTRY" TAG="$tag"
          for image in sojourn sojourn-demo; do docker push "$REGISTRY/$image:$tag"; done
          tar -czf "sojourn-$tag-linux.tar.gz" LICENSE -C target/image sojourn
      - uses: actions/upload-artifact@v4
        with: {name: "${{ matrix.arch }}", path: "sojourn-*.tar.gz"}

  publish:
    needs: build
    runs-on: ubuntu-24.04
    permissions: {contents: write, packages: write}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with: {path: release, merge-multiple: true}
      - run: docker login "${REGISTRY%%/*}" --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
      - run: |
          version=${GITHUB_REF_NAME#v}
          for image in "$REGISTRY"/sojourn{,-demo}:"$version"; do
            docker buildx imagetools create --tag "$image" "$image"-{amd64,arm64}
          done
          sed -i "s|repository: localhost/|repository: $REGISTRY/|; s|tag: dev|tag: $version|" deploy/chart/values.yaml
          helm package deploy/chart --version "$version" --app-version "$version" --destination release
          helm push "release/sojourn-$version.tgz" "oci://$REGISTRY/charts"
          (cd release && sha256sum -- * >SHA256SUMS)
          gh release create "$GITHUB_REF_NAME" --generate-notes release/*
