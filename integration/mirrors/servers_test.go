package mirrors

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

// fromManual returns the nginx configuration that a page of the manual marks with
// name. Replacements are pairs of old and new text, and each must apply.
func fromManual(t testing.TB, page, name string, replacements ...string) string {
	t.Helper()
	text := string(testenv.ReadFile(t, filepath.Join(testenv.ModuleRoot(t), "docs", page)))
	_, text, marked := strings.Cut(text, "<!-- tested as: "+name+" -->\n```nginx\n")
	config, _, ended := strings.Cut(text, "```")
	if !marked || !ended {
		t.Fatalf("%s has no configuration marked %q", page, name)
	}
	for i := 0; i < len(replacements); i += 2 {
		if !strings.Contains(config, replacements[i]) {
			t.Fatalf("the %s configuration in %s lacks %q", name, page, replacements[i])
		}
	}
	return strings.NewReplacer(replacements...).Replace(config)
}

const nginxFrame = `
daemon off;
user root;
pid nginx.pid;
error_log stderr crit;
events { worker_connections 4096; }
http {
	access_log off;
	client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
	%s
}`

// startNginx runs nginx with one server, which listens on loopback in place of port
// 80 or 443, and returns its address.
func startNginx(t testing.TB, config string) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Check(t, err)
	defer listener.Close()
	socket, err := listener.(*net.TCPListener).File()
	testenv.Check(t, err)
	defer socket.Close()
	address, dir := listener.Addr().String(), t.TempDir()
	config = strings.NewReplacer("listen 80", "listen "+address, "listen 443", "listen "+address, "/var/cache/nginx/mirror", "cache").Replace(config)
	testenv.WriteFile(t, filepath.Join(dir, "nginx.conf"), fmt.Appendf(nil, nginxFrame, config))
	cmd := exec.Command(testenv.Tool(t, "nginx"), "-p", dir, "-c", "nginx.conf", "-e", "stderr")
	// nginx inherits the socket, so no other test can take the port meanwhile.
	cmd.ExtraFiles, cmd.Env = []*os.File{socket}, []string{"NGINX=3;"}
	runUntilCleanup(t, cmd)
	return address
}

// squidConfig keeps every answer for a day, and sends all requests to one origin.
const squidConfig = `
http_port %s
cache_peer %s parent %s 0 originserver no-query no-digest no-netdb-exchange
never_direct allow all
http_access allow all
refresh_pattern . 1440 100%% 1440 override-lastmod
maximum_object_size_in_memory 8 MB
visible_hostname squid.localhost
dns_nameservers 127.0.0.1
pinger_enable off
pid_filename none
access_log none
cache_log /dev/null
netdb_filename none
shutdown_lifetime 0 seconds
`

// startSquid runs squid as a proxy for which every host is origin, and returns its URL.
func startSquid(t testing.TB, origin string) *url.URL {
	peer, err := url.Parse(origin)
	testenv.Check(t, err)
	// squid cannot inherit a socket, so it gets a loopback address to itself.
	address := fmt.Sprintf("127.%d.%d.%d:3128", 1+rand.N(250), rand.N(250), 1+rand.N(250))
	config := filepath.Join(t.TempDir(), "squid.conf")
	testenv.WriteFile(t, config, fmt.Appendf(nil, squidConfig, address, peer.Hostname(), peer.Port()))
	runUntilCleanup(t, exec.Command(testenv.Tool(t, "squid"), "-N", "-n", fmt.Sprint("test", rand.Uint32()), "-f", config))
	testenv.Eventually(t, "squid to listen", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return &url.URL{Scheme: "http", Host: address}
}

func runUntilCleanup(t testing.TB, cmd *exec.Cmd) {
	cmd.Stderr = t.Output()
	testenv.Check(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		_ = cmd.Wait()
	})
}
