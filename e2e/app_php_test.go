package e2e

import (
	"fmt"
	"net"
	"path/filepath"
	"testing"
)

func needPHP(t *testing.T) string { return need(t, "php", "apt-get install php-cli") }

// servePHP serves a directory by nginx and PHP-FPM. A path that names no file goes to
// the script front. The application can read env, and sends no mail.
func servePHP(t *testing.T, addr, root, front string, env ...string) {
	t.Helper()
	version := runStep(t, nil, needPHP(t), "-r", `echo PHP_MAJOR_VERSION, ".", PHP_MINOR_VERSION;`)
	fpm, nginx := need(t, "php-fpm"+version, "apt-get install php-fpm"), need(t, "nginx", "apt-get install nginx-light")
	dir := t.TempDir()
	socket := filepath.Join(dir, "php")
	pool := tempFile(t, "fpm.conf", fmt.Sprintf(`[global]
error_log = %[1]s/log
[site]
listen = %[2]s
pm = static
pm.max_children = 4
clear_env = no
php_admin_value[sendmail_path] = /bin/true
php_admin_value[session.save_path] = %[1]s
`, dir, socket))
	startDaemon(t, env, fpm, "--nodaemonize", "--allow-to-run-as-root", "--fpm-config", pool)
	awaitSocket(t, socket)

	conf := tempFile(t, "nginx.conf", fmt.Sprintf(`daemon off; master_process off; pid nginx.pid; events {}
		http { access_log off; client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
		types { text/css css; text/javascript js; image/png png; image/svg+xml svg; font/woff2 woff2; }
		server { listen %s; root %q; index index.php;
		location / { try_files $uri $uri/ %s$is_args$args; }
		location ~ \.php$ { fastcgi_pass unix:%s; fastcgi_buffer_size 32k; fastcgi_buffers 8 32k;
			fastcgi_param SCRIPT_FILENAME $document_root$fastcgi_script_name; fastcgi_param SCRIPT_NAME $fastcgi_script_name;
			fastcgi_param REQUEST_METHOD $request_method; fastcgi_param REQUEST_URI $request_uri; fastcgi_param QUERY_STRING $query_string;
			fastcgi_param CONTENT_TYPE $content_type; fastcgi_param CONTENT_LENGTH $content_length;
			fastcgi_param SERVER_PROTOCOL $server_protocol; fastcgi_param SERVER_SOFTWARE nginx; fastcgi_param REMOTE_ADDR $remote_addr;
			fastcgi_param SERVER_NAME $host; fastcgi_param SERVER_PORT $server_port; } } }`, addr, root, front, socket))
	startDaemon(t, nil, nginx, "-p", dir, "-e", "stderr", "-c", conf)
	awaitListening(t, addr)
}

func awaitSocket(t *testing.T, path string) {
	t.Helper()
	eventually(t, "a server on "+path, func() bool {
		c, err := net.Dial("unix", path)
		return err == nil && c.Close() == nil
	})
}
