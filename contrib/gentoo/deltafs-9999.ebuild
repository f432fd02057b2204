# Distributed under the terms of the MIT license

EAPI=8

PYTHON_COMPAT=( python3_{11..14} )
inherit git-r3 go-module linux-info python-r1 systemd

DESCRIPTION="Mount a published tree, read-only, and keep it current by deltas"
HOMEPAGE="https://github.com/deltafs/deltafs"
EGIT_REPO_URI="${HOMEPAGE}.git"

# After the first, those of the Go modules that are linked in.
LICENSE="MIT 0BSD Apache-2.0 BSD BSD-2"
SLOT="0"
REQUIRED_USE="${PYTHON_REQUIRED_USE}"
# The tests mount filesystems as root.
RESTRICT="test"

BDEPEND=">=dev-lang/go-1.26"
RDEPEND="
	${PYTHON_DEPS}
	app-arch/lz4
	app-arch/xz-utils
	app-arch/zstd
	dev-libs/lzo:2
	sec-keys/openpgp-keys-gentoo-release
	sys-apps/portage[${PYTHON_USEDEP}]
	sys-fs/fuse:3
"

CONFIG_CHECK="~FUSE_FS"

src_unpack() {
	git-r3_src_unpack
	go-module_live_vendor
}

# Loading the system's codecs takes glibc.
binary() {
	usex elibc_glibc build/deltafs build/static/deltafs
}

src_compile() {
	emake BINARY="$(binary)" all
}

install_sync_module() {
	python_moduleinto portage.sync.modules
	python_domodule contrib/portage/deltafs
}

src_install() {
	emake BINARY="$(binary)" DESTDIR="${D}" PREFIX="${EPREFIX}/usr" \
		HELPERDIR="${EPREFIX}/sbin" SYSCONFDIR="${EPREFIX}/etc" \
		UNITDIR="$(systemd_get_systemunitdir)" DOCDIR="${EPREFIX}/usr/share/doc/${PF}" \
		install install-openrc
	python_foreach_impl install_sync_module
}

pkg_postinst() {
	if [[ -n ${REPLACING_VERSIONS} && -z ${ROOT} ]]; then
		"${EPREFIX}/usr/bin/deltafs" reload --all ||
			ewarn "Some mounts are still served by the previous version; see above."
	fi
	elog "To move the Gentoo repository to deltafs, see gentoo.md in"
	elog "${EROOT}/usr/share/doc/${PF}/docs."
}
