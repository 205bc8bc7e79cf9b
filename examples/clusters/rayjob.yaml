# kubectl apply -f rayjob.yaml, with the KubeRay operator installed.
# The image has Ray, mfray, the simulator, and the study in /home/ray/study.
# The volume claim "mfray-runs" keeps the run when the cluster has gone.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: mfray
spec:
  entrypoint: mfray run /home/ray/study/study.toml --out /runs/first --set max_workers=160
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    enableInTreeAutoscaling: true
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"
      template:
        spec:
          securityContext:
            fsGroup: 100  # the group of the user "ray", who could not write to /runs otherwise
          containers:
            - name: head
              image: my-study:latest
              resources:
                limits: { cpu: 4, memory: 8Gi }
              volumeMounts:
                - { name: runs, mountPath: /runs }
          volumes:
            - name: runs
              persistentVolumeClaim: { claimName: mfray-runs }
    workerGroupSpecs:
      - groupName: simulators
        replicas: 0
        minReplicas: 0
        maxReplicas: 20
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: my-study:latest
                resources:
                  limits: { cpu: 8, memory: 16Gi }
