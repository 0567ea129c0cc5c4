name: confucius-gw
arch: ${NFPM_ARCH}
version: ${VERSION}
version_schema: none
section: net
priority: optional
maintainer: The confucius-gw authors <confucius-gw@localhost>
license: MIT
description: |
  Traffic-shaping gateway that keeps calls and games smooth
  It does what Linux CAKE does, and hands bandwidth over to new flows gradually,
  so that a real-time stream does not freeze when a web page loads.
contents:
  - {src: "${DIST}/confucius-gw-linux-${ARCH}", dst: /usr/bin/confucius-gw, expand: true, file_info: {mode: 0755}}
  - {src: gw.example.toml, dst: /etc/confucius-gw/gw.toml, type: config|noreplace, file_info: {mode: 0644}}
  - {src: packaging/confucius-gw.service, dst: /lib/systemd/system/confucius-gw.service, file_info: {mode: 0644}}
  - {src: "${DIST}/confucius-gw@.service", dst: /lib/systemd/system/confucius-gw@.service, expand: true, file_info: {mode: 0644}}
  - {src: "${DIST}/confucius-gw.8.gz", dst: /usr/share/man/man8/confucius-gw.8.gz, expand: true, file_info: {mode: 0644}}
  - {src: packaging/00-confucius-gw.network, dst: /lib/systemd/network/00-confucius-gw.network, file_info: {mode: 0644}}
  - {src: LICENSE, dst: /usr/share/doc/confucius-gw/copyright, file_info: {mode: 0644}}
  # The manual keeps the source's layout, so that its links work.
  - {src: README.md, dst: /usr/share/doc/confucius-gw/README.md, file_info: {mode: 0644}}
  - {src: LICENSE, dst: /usr/share/doc/confucius-gw/LICENSE, file_info: {mode: 0644}}
  - {src: gw.example.toml, dst: /usr/share/doc/confucius-gw/gw.example.toml, file_info: {mode: 0644}}
  - {src: "docs/*", dst: /usr/share/doc/confucius-gw/docs/, file_info: {mode: 0644}}
  - {src: "packaging/compose.*.yaml", dst: /usr/share/doc/confucius-gw/packaging/, file_info: {mode: 0644}}
  - {src: packaging/alerts.yml, dst: /usr/share/doc/confucius-gw/packaging/alerts.yml, file_info: {mode: 0644}}
  - {src: internal/observe/monitor/web/chartjs/LICENSE.txt, dst: /usr/share/doc/confucius-gw/copyright.chartjs, file_info: {mode: 0644}}
scripts:
  postinstall: packaging/postinst
  preremove: packaging/prerm
  postremove: packaging/postrm
