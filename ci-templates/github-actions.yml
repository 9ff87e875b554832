# Copy to .github/workflows/certify.yml. Set DESIGNS below, and the repository variable
# CERTIFY_SOURCE to what pip should install: a path, a wheel or a pinned git URL of certify.
name: certify

on:
  pull_request:
  push:
    branches: [main]

permissions:
  contents: read

env:
  DESIGNS: designs

jobs:
  gate:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # The gate reads the earlier version of each design.

      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"

      - name: Install certify
        env:
          CERTIFY_SOURCE: ${{ vars.CERTIFY_SOURCE }}
        run: python -m pip install "${CERTIFY_SOURCE:?set this repository variable}"

      - uses: actions/cache@v4
        with:
          path: .certify-cache
          key: certify-${{ github.sha }}
          restore-keys: certify-

      - name: Prove the designs
        env:
          # A pull request is checked out as a merge, whose first parent is the base branch.
          BASE: ${{ github.event_name == 'pull_request' && 'HEAD^1' || github.event.before }}
        run: |
          if ! git cat-file -e "$BASE^{commit}" 2>/dev/null; then
            echo "::notice::No earlier commit to compare with: a first push, or a forced one."
            BASE=""
          fi
          certify gate "$DESIGNS" ${BASE:+--against "$BASE"} --cache .certify-cache \
            --junit certify-junit.xml --markdown certify-summary.md

      - name: Write the job summary
        if: ${{ !cancelled() }}
        run: if [ -f certify-summary.md ]; then cat certify-summary.md >> "$GITHUB_STEP_SUMMARY"; fi

      - uses: actions/upload-artifact@v4
        if: ${{ !cancelled() }}
        with:
          name: certify
          path: |
            certify-junit.xml
            certify-summary.md
