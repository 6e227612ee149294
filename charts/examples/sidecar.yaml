# Larder as a native sidecar, without Helm. Put in your own two images and the
# application's port.
#
# For a plain container instead, move the larder item to "containers", remove its
# restartPolicy and lifecycle, and set LARDER_DRAIN_DELAY to 10s.
apiVersion: v1
kind: Service
metadata:
  name: shop
spec:
  selector: {app: shop}
  ports:
    # A number: not every Kubernetes version finds a port's name in a native sidecar.
    - {name: http, port: 80, targetPort: 8080}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: shop
spec:
  selector:
    matchLabels: {app: shop}
  template:
    metadata:
      labels: {app: shop}
    spec:
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: larder
          restartPolicy: Always
          lifecycle:
            preStop:
              exec: {command: [larder, drain]}
          image: larder:0.1.0
          imagePullPolicy: IfNotPresent
          env:
            - {name: LARDER_ADMIN_LISTEN, value: ":9090"}
            - {name: LARDER_DRAIN_DELAY, value: 0s}
            - {name: LARDER_LISTEN, value: ":8080"}
            - {name: LARDER_SHUTDOWN_TIMEOUT, value: 20s}
            - {name: LARDER_UPSTREAM, value: "http://127.0.0.1:3000"}
            - name: LARDER_REPLICA_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          ports:
            - {name: larder-http, containerPort: 8080}
            - {name: larder-admin, containerPort: 9090}
          # No probe waits on the application, which starts only after Larder has.
          startupProbe:
            httpGet: {path: /healthz, port: 9090, scheme: HTTP}
            periodSeconds: 1
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: 9090, scheme: HTTP}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: 9090, scheme: HTTP}
            periodSeconds: 2
            timeoutSeconds: 2
          # The cache takes half of the memory limit.
          resources:
            requests: {cpu: 100m, memory: 512Mi}
            limits: {memory: 512Mi}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
      containers:
        - name: shop
          image: shop:1.0.0
          readinessProbe:
            tcpSocket: {port: 3000}
          # Larder needs the application until the pod has left its Service.
          lifecycle:
            preStop:
              sleep: {seconds: 15}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
