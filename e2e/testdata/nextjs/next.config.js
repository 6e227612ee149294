export default {
  // node_modules is a link that leads out of this directory.
  turbopack: { root: '/' },
  env: { RELEASE: process.env.RELEASE },
  distDir: `.next-${process.env.RELEASE}`,
  // With agentUpgrade, a build may look for advisories on the network.
  experimental: { cpus: 1, agentUpgrade: false },
}
