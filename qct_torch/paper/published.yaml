# Numbers as published by Wang et al., each under the name that its row has here.
credit: >-
  A. Wang, Y. Yuluo, Y. Liu, S. Zhong, Y. Zhang, Z. Wang, F. Liu, A. Maier, H. Yu and Y. Huang,
  "Quantum CT via Dynamic Interval Encoding and Prior-Balanced QUBO Reconstruction"
size: 32
large_size: 72

# Our sample, and the image whose place it takes. The numbers of views agree.
stand_ins:
  shepp_logan: Image 1, a Shepp–Logan phantom
  abdomen: Image 2, an AAPM low-dose slice
  spine: Image 3, an AAPM low-dose slice
  head: Image 4, a Kaggle head slice

sparse_view:
  dwave_hybrid:
    shepp_logan: {psnr: 45.10, ssim: 0.9819, nrmse: 0.0056}
    abdomen: {psnr: 39.14, ssim: 0.9600, nrmse: 0.0110}
    spine: {psnr: 37.93, ssim: 0.9819, nrmse: 0.0127}
    head: {psnr: 40.36, ssim: 0.9823, nrmse: 0.0096}
    mean: {psnr: 40.63, ssim: 0.9765, nrmse: 0.0097}
  qubo_paper:
    shepp_logan: {psnr: 45.13, ssim: 0.9819, nrmse: 0.0055}
    abdomen: {psnr: 39.01, ssim: 0.9622, nrmse: 0.0112}
    spine: {psnr: 37.66, ssim: 0.9812, nrmse: 0.0131}
    head: {psnr: 39.89, ssim: 0.9812, nrmse: 0.0101}
    mean: {psnr: 40.42, ssim: 0.9766, nrmse: 0.0100}
  qubo_paper_std:
    shepp_logan: {psnr: 0.12, ssim: 0.0002, nrmse: 0.0001}
    abdomen: {psnr: 0.16, ssim: 0.0010, nrmse: 0.0002}
    spine: {psnr: 0.19, ssim: 0.0004, nrmse: 0.0004}
    head: {psnr: 0.23, ssim: 0.0011, nrmse: 0.0009}
    mean: {psnr: 0.18, ssim: 0.0007, nrmse: 0.0004}
  fbp:
    shepp_logan: {psnr: 16.30, ssim: 0.4822, nrmse: 0.1532}
    abdomen: {psnr: 15.38, ssim: 0.5866, nrmse: 0.1702}
    spine: {psnr: 17.75, ssim: 0.7089, nrmse: 0.1295}
    head: {psnr: 19.12, ssim: 0.7077, nrmse: 0.1107}
    mean: {psnr: 17.14, ssim: 0.6213, nrmse: 0.1409}
  sart:
    shepp_logan: {psnr: 25.25, ssim: 0.8535, nrmse: 0.0546}
    abdomen: {psnr: 28.81, ssim: 0.7615, nrmse: 0.0363}
    spine: {psnr: 23.43, ssim: 0.8113, nrmse: 0.0674}
    head: {psnr: 27.75, ssim: 0.8122, nrmse: 0.0410}
    mean: {psnr: 26.31, ssim: 0.8096, nrmse: 0.0498}
  cgn:
    shepp_logan: {psnr: 20.02, ssim: 0.5643, nrmse: 0.0998}
    abdomen: {psnr: 31.27, ssim: 0.8034, nrmse: 0.0273}
    spine: {psnr: 29.77, ssim: 0.8926, nrmse: 0.0325}
    head: {psnr: 31.45, ssim: 0.8501, nrmse: 0.0268}
    mean: {psnr: 28.13, ssim: 0.7776, nrmse: 0.0466}
  sart_tv:
    shepp_logan: {psnr: 31.40, ssim: 0.9160, nrmse: 0.0269}
    abdomen: {psnr: 34.18, ssim: 0.9235, nrmse: 0.0195}
    spine: {psnr: 27.04, ssim: 0.8873, nrmse: 0.0445}
    head: {psnr: 28.58, ssim: 0.8950, nrmse: 0.0372}
    mean: {psnr: 30.30, ssim: 0.9055, nrmse: 0.0320}
  tv_pdhg:
    shepp_logan: {psnr: 35.84, ssim: 0.9377, nrmse: 0.0161}
    abdomen: {psnr: 34.93, ssim: 0.9353, nrmse: 0.0179}
    spine: {psnr: 30.30, ssim: 0.9292, nrmse: 0.0306}
    head: {psnr: 33.13, ssim: 0.9324, nrmse: 0.0221}
    mean: {psnr: 33.55, ssim: 0.9336, nrmse: 0.0217}
  gaussian:
    shepp_logan: {psnr: 18.91, ssim: 0.7834, nrmse: 0.1134}
    abdomen: {psnr: 34.26, ssim: 0.9452, nrmse: 0.0194}
    spine: {psnr: 30.54, ssim: 0.9477, nrmse: 0.0297}
    head: {psnr: 31.86, ssim: 0.9421, nrmse: 0.0255}
    mean: {psnr: 28.89, ssim: 0.9046, nrmse: 0.0470}
  spener:
    shepp_logan: {psnr: 28.90, ssim: 0.8995, nrmse: 0.0359}
    abdomen: {psnr: 32.64, ssim: 0.9095, nrmse: 0.0233}
    spine: {psnr: 29.29, ssim: 0.8722, nrmse: 0.0343}
    head: {psnr: 30.26, ssim: 0.9071, nrmse: 0.0307}
    mean: {psnr: 30.27, ssim: 0.8971, nrmse: 0.0311}

timing:  # seconds a call, but qpu_percent
  shepp_logan: {run_time: 3.465, qpu_access_time: 0.104, qpu_percent: 3.00, sa: 4.814, sa_std: 0.174}
  abdomen: {run_time: 3.793, qpu_access_time: 0.098, qpu_percent: 2.58, sa: 4.217, sa_std: 0.087}
  spine: {run_time: 5.312, qpu_access_time: 0.052, qpu_percent: 0.98, sa: 6.614, sa_std: 0.702}
  head: {run_time: 4.068, qpu_access_time: 0.052, qpu_percent: 1.28, sa: 4.162, sa_std: 1.235}
  mean: {run_time: 4.160, qpu_access_time: 0.076, qpu_percent: 1.84, sa: 4.952}

limited_angle:  # by degrees
  fbp:
    60: {psnr: 16.83, ssim: 0.6454, nrmse: 0.1441}
    90: {psnr: 17.97, ssim: 0.6804, nrmse: 0.1264}
    120: {psnr: 18.71, ssim: 0.6886, nrmse: 0.1160}
    150: {psnr: 19.28, ssim: 0.6920, nrmse: 0.1087}
  sart:
    60: {psnr: 19.64, ssim: 0.8003, nrmse: 0.1042}
    90: {psnr: 22.81, ssim: 0.8495, nrmse: 0.0723}
    120: {psnr: 25.39, ssim: 0.9035, nrmse: 0.0538}
    150: {psnr: 29.10, ssim: 0.9559, nrmse: 0.0351}
  sart_tv:
    60: {psnr: 19.79, ssim: 0.8110, nrmse: 0.1025}
    90: {psnr: 23.48, ssim: 0.8774, nrmse: 0.0670}
    120: {psnr: 26.47, ssim: 0.9320, nrmse: 0.0475}
    150: {psnr: 31.05, ssim: 0.9769, nrmse: 0.0280}
  qubo_paper:
    60: {psnr: 29.76, ssim: 0.9790, nrmse: 0.0325}
    90: {psnr: 47.80, ssim: 0.9995, nrmse: 0.0041}
    120: {psnr: 51.93, ssim: 0.9997, nrmse: 0.0025}
    150: {psnr: 53.95, ssim: 0.9998, nrmse: 0.0020}

encoding:
  dynamic 2-bit: {psnr: 51.88, ssim: 0.9981, nrmse: 0.0025}
  fixed 2-bit: {psnr: 19.85, ssim: 0.7879, nrmse: 0.1017}
  fixed 3-bit: {psnr: 26.07, ssim: 0.8948, nrmse: 0.0497}
  fixed 4-bit: {psnr: 29.94, ssim: 0.9248, nrmse: 0.0319}
  fixed 5-bit: {psnr: 30.72, ssim: 0.9144, nrmse: 0.0291}

ablation:
  no prior: {psnr: 29.04, ssim: 0.8976, nrmse: 0.0353}
  no balance: {psnr: 34.00, ssim: 0.9287, nrmse: 0.0200}
  full: {psnr: 45.13, ssim: 0.9819, nrmse: 0.0055}

large:
  scores:  # of the best runs
    qubo_paper: {psnr: 37.81, ssim: 0.9695}
    dwave_hybrid: {psnr: 37.83, ssim: 0.9702}
  qubo: {Active pixels: 2230, Variables: 4460, Quadratic terms: 5420000}
