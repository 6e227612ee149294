<?php
// The installer's settings, and then the test's.
require getenv('SITE_DIRECTORY') . '/LocalSettings.php';

// The recipe of docs/applications.md.
$wgUseCdn = true;
$wgCdnServers = [getenv('SITE_PURGE_ADDRESS')];
$wgCdnServersNoPurge = ['127.0.0.1'];

$wgArticlePath = '/wiki/$1';

// The wiki stays off the network, and out of Debian's directories under /var.
$wgEnableEmail = false;
$wgPingback = false;
$wgUseInstantCommons = false;
$wgCacheDirectory = getenv('SITE_DIRECTORY') . '/cache';
$wgUploadDirectory = getenv('SITE_DIRECTORY') . '/images';
$wgTmpDirectory = getenv('SITE_DIRECTORY');
$wgDBerrorLog = false;
$wgDebugLogGroups = [];
$wgShowExceptionDetails = true;
