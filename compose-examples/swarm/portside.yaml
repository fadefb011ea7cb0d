name: shop
sessions:
  # A worker cannot look services up, so the full name and the network are spelt out.
  web: { kind: expose, target: service/shop_web, network: shop_net, ports: '8080:80' }
