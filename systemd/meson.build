install_data('60-freshet.conf', install_dir: examples_dir)

# The units wait for a readiness message, which needs libsystemd.
if get_option('systemd').allowed()
  install_data(
    'freshet-receiver@.service',
    'freshet-sender@.service',
    install_dir: 'lib/systemd/system',
  )
  install_data('sysusers.conf', install_dir: 'lib/sysusers.d', rename: 'freshet.conf')
endif
