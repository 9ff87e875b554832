# Copy into .gitlab-ci.yml, or include it. Set DESIGNS below, and the CI/CD variable
# CERTIFY_SOURCE to what pip should install: a path, a wheel or a pinned git URL of certify.
certify:
  stage: test
  image: python:3.12
  rules:
    - if: $CI_PIPELINE_SOURCE == "merge_request_event"
    - if: $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
  variables:
    DESIGNS: designs
    GIT_DEPTH: "0"  # The gate reads the earlier version of each design.
  cache:
    key: certify
    paths: [.certify-cache]
  before_script:
    - python -m pip install "${CERTIFY_SOURCE:?set this CI/CD variable}"
  script:
    - |
      BASE="${CI_MERGE_REQUEST_TARGET_BRANCH_SHA:-${CI_MERGE_REQUEST_DIFF_BASE_SHA:-$CI_COMMIT_BEFORE_SHA}}"
      if ! git cat-file -e "$BASE^{commit}" 2>/dev/null; then
        echo "No earlier commit to compare with: a first push, a forced one, or no push at all."
        BASE=""
      fi
    - >-
      certify gate "$DESIGNS" ${BASE:+--against "$BASE"} --cache .certify-cache
      --junit certify-junit.xml --markdown certify-summary.md
  artifacts:
    when: always
    expose_as: certify summary
    paths: [certify-summary.md]
    reports:
      junit: certify-junit.xml
