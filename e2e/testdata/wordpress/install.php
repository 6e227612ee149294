<?php
// Installs the site in the given directory with the given permalink structure, and
// prints the ID and the link of each post by its name.
[, $directory, $permalinks] = $argv;
(new mysqli('localhost', 'root', '', '', 0, getenv('SITE_DATABASE')))->query('CREATE DATABASE wordpress');
define('WP_INSTALLING', true);
$_SERVER['HTTP_HOST'] = '127.0.0.1';
require "$directory/wp-load.php";
require ABSPATH . 'wp-admin/includes/upgrade.php';

wp_install('Pantry', 'ann', 'ann@example.test', false, '', 'password-of-ann');
wp_update_user(['ID' => 1, 'display_name' => 'Ann Editor']);
wp_insert_user(['user_login' => 'bob', 'user_pass' => 'password-of-bob', 'display_name' => 'Bob Reader']);
update_option('default_pingback_flag', 0);
update_option('show_avatars', 0);
$wp_rewrite->set_permalink_structure($permalinks);
delete_option('rewrite_rules');

$posts = [
    'locked' => ['post_content' => 'The secret recipe.', 'post_password' => 'sesame'],
    'draft' => ['post_content' => 'An unfinished thought.', 'post_status' => 'draft'],
];
foreach (range(1, 8) as $n) {
    $posts["jam-$n"] = ['post_content' => "The text of jam-$n."];
}
$links = [];
foreach ($posts as $name => $post) {
    $id = wp_insert_post($post + ['post_title' => $name, 'post_status' => 'publish', 'post_author' => 1]);
    $links[$name] = ['id' => (string) $id, 'link' => get_permalink($id)];
}
echo json_encode($links);
