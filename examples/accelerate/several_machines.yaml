# Launch on every machine, adding --machine_rank N --main_process_ip HOST.
# num_processes counts the GPUs of all machines. All of them must see the same output folder.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_machines: 2
num_processes: 8
main_process_port: 29500
rdzv_backend: static
same_network: true
